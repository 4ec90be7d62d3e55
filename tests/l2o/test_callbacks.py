"""Lightning's own callbacks see a training's validations, and not its single steps."""

import pandas as pd
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint

from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from tests.support.families import Wells

pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")


def curves_with(callbacks, folder, kind="conditioned", max_steps=50):
    settings = TrainingSettings(kind=kind, layers=1, batch_size=2, validate_every=3)
    train_initializer(
        Wells(), settings, max_steps=max_steps, output_dir=folder, callbacks=callbacks
    )
    return pd.read_csv(folder / "curves.csv")


@pytest.mark.parametrize(("kind", "each_epoch"), [("amortized", None), ("conditioned", True)])
def test_patience_counts_validations(kind, each_epoch, tmp_path, recwarn):
    never_better = EarlyStopping(
        "validation_loss", patience=2, min_delta=1e9, check_on_train_epoch_end=each_epoch
    )
    assert curves_with([never_better], tmp_path, kind).step.max() == 6
    assert not [own for own in recwarn if "max_steps" in str(own.message)]


def test_a_model_checkpoint_is_written_at_each_validation(tmp_path):
    saver = ModelCheckpoint(tmp_path / "all", monitor="validation_loss", save_top_k=-1)
    curves = curves_with(saver, tmp_path, max_steps=7).set_index("step")
    saved = {
        torch.load(path, weights_only=True)["global_step"]: float(loss)
        for path, loss in saver.best_k_models.items()
    }
    assert saved == pytest.approx(curves.validation_loss[[3, 6]].to_dict())


def test_no_step_is_lost_when_a_callback_stops(tmp_path):
    def stop(trainer, module):
        trainer.should_stop = trainer.global_step == 4

    assert curves_with([LambdaCallback(on_train_epoch_end=stop)], tmp_path).step.max() == 4
