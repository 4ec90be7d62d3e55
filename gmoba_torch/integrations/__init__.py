"""Learning the weights of data sources or tasks inside a trainer's own single run.

``gmoba_torch.integrations.lightning`` has a callback, and ``gmoba_torch.integrations.transformers``
a mixin for Hugging Face's ``Trainer``. Each imports its own framework alone.
"""
