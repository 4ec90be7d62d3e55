"""A device that computes and is not the CPU: torch's PrivateUse1 over CPU memory.

It refuses mixed devices, NumPy and CPU generators, can refuse float64, has a generator of its own,
and counts reads on the host. Registering it changes torch for good, so it runs in a process of its
own.
"""

import torch
from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
READS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.is_nonzero}
CROSSING = {aten.copy_, aten._to_copy}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
GENERATOR = torch.Generator()  # the device's own


class Backend:
    is_initialized = is_available = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = staticmethod(lambda: 0)
    device_count = staticmethod(lambda: 1)
    get_rng_state = staticmethod(lambda device=None: GENERATOR.get_state())
    set_rng_state = staticmethod(lambda state, device=None: GENERATOR.set_state(state))
    manual_seed = manual_seed_all = staticmethod(GENERATOR.manual_seed)
    synchronize = staticmethod(lambda *_: None)
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16])


_setup_privateuseone_for_python_backend("remote", Backend())
DEVICE = torch.device("remote:0")
# Python cannot register an allocator, so torch is told that this one has handed out nothing.
torch._C._accelerator_isAllocatorInitialized = lambda: False


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE

    @staticmethod
    def parse_devices(devices):
        return 1


AcceleratorRegistry.register("remote", Accelerator)


class Remote(torch.Tensor):
    reads, float64 = 0, True
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64 and not cls.float64:
            raise TypeError("This device has no float64.")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def mapped(function, value):
    """An operator's arguments nest only so, and torch's pytrees would take most of the time."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([mapped(function, part) for part in value])
    if type(value) is dict:
        return {name: mapped(function, part) for name, part in value.items()}
    return value


def dispatch(func, args, kwargs):
    tensors = []

    def held(tensor):
        tensors.append(tensor)
        return tensor.held if isinstance(tensor, Remote) else tensor

    plain_args, plain = mapped(held, (args, kwargs))
    remote, name = any(isinstance(t, Remote) for t in tensors), func.overloadpacket
    target = kwargs.get("device")
    stays = remote if target is None else target.type == DEVICE.type
    if not (remote or stays):
        return func(*args, **kwargs)
    checked = tensors[:1] if name in INDEXING else [] if name in CROSSING else tensors
    if remote and any(not isinstance(t, Remote) and t.ndim for t in checked):
        raise RuntimeError(f"{func} got tensors on two devices.")
    masked = name is aten.index and any(t.dtype == torch.bool for t in tensors[1:])
    Remote.reads += name in READS or masked or not stays
    if target is not None:
        plain["device"] = torch.device("cpu")
    if (
        name is aten._to_copy
        and remote
        and not Remote.float64
        and kwargs.get("dtype") == torch.float64
    ):
        raise TypeError("This device has no float64, and converts before it copies.")
    if torch.Tag.nondeterministic_seeded in func.tags:
        result = _drawn(func, plain_args, plain)
    else:
        result = func(*plain_args, **plain)
    if torch.Tag.inplace_view in func.tags:
        with no_dispatch():
            meta = torch._C._meta_in_tls_dispatch_include()
            torch._C._set_meta_in_tls_dispatch_include(True)
            func(*args, **kwargs)  # the wrapper's own shape
            torch._C._set_meta_in_tls_dispatch_include(meta)
    if func._schema.is_mutable:
        return kwargs.get("out", args[0]) if func._schema.returns else None
    if not stays:
        return result
    return mapped(Remote, result)


def _drawn(func, args, kwargs):
    if kwargs.get("generator") is not None:
        raise RuntimeError("Expected a 'remote' device type for generator but found 'cpu'")
    with no_dispatch():
        host = torch.get_rng_state()
        torch.set_rng_state(GENERATOR.get_state())
        result = func(*args, **kwargs)
        GENERATOR.set_state(torch.get_rng_state())
        torch.set_rng_state(host)
    return result


class Factories(TorchDispatchMode):
    """Lets ``torch.zeros(…, device=DEVICE)`` and ``.to(DEVICE)`` make remote tensors."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Literals(torch.overrides.TorchFunctionMode):
    """``torch.tensor`` allocates below the dispatcher, so it goes through the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor and args[0].device.type == DEVICE.type:
            func, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": DEVICE, **kwargs}
            args = args[1:]
        indexes = func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__)
        if indexes and isinstance(args[1], list):
            index = torch.tensor(args[1], device="cpu", dtype=None if args[1] else torch.long)
            args = args[0], index, *args[2:]
        literal = func in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0])
        if literal and torch.device(kwargs.get("device") or "cpu").type == DEVICE.type:
            return func(*args, **{**kwargs, "device": "cpu"}).to(DEVICE)
        return func(*args, **kwargs)
