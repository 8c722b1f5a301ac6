"""A pretend accelerator, `remote`, for tests without a GPU. Its tensors compute on the CPU, but mix with CPU tensors
only where CUDA's do. Importing this changes torch for the whole process, so do it in a process of its own."""

from functools import cache

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("remote")
REMOTE, aten = torch.device("remote", 0), torch.ops.aten
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
EXPLICIT = torch._C.DispatchKey.CompositeExplicitAutograd
COPIES = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_A_CPU_NUMBER = {"fill_", "masked_fill", "masked_fill_", "where", *INDEXING}


def on_tensors(function, value):
    """Arguments nest only as tuples and lists, so torch's general trees would cost most of the time for nothing."""
    if isinstance(value, torch.Tensor):
        return function(value)
    return type(value)([on_tensors(function, each) for each in value]) if isinstance(value, tuple | list) else value


@cache
def is_composite(operation):
    return operation.has_kernel_for_dispatch_key(COMPOSITE)


def refuse_mixing(operation, arguments, options):
    name = operation.overloadpacket.__name__
    if name in COPIES:
        return

    def check(operand):
        if isinstance(operand, RemoteTensor):
            return
        if operand.ndim or not (name in TAKE_A_CPU_NUMBER or torch.Tag.pointwise in operation.tags):
            raise RuntimeError(f"{operation} got tensors on both remote and cpu")

    operands = [arguments[0], *arguments[2:]] if name in INDEXING else arguments  # indices may be on the CPU
    on_tensors(check, [*operands, *options.values()])


class RemoteTensor(torch.Tensor):
    has_float64 = True
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype == torch.float64 and not cls.has_float64:
            raise TypeError("remote has no float64")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        outer = torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=REMOTE, **layout)
        outer.on_cpu = inner
        return outer

    def __repr__(self):
        return f"remote {self.on_cpu!r}"

    def __format__(self, spec):
        return format(self.on_cpu, spec)

    def tolist(self):
        return self.on_cpu.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        options, given = dict(options or {}), {}
        if operation.namespace == "drlayers":  # a CUDA tensor would reach these as it is
            return operation._op_dk(EXPLICIT, *arguments)
        if is_composite(operation):  # inference mode passes these on whole
            return operation._op_dk(COMPOSITE, *arguments, **options)
        refuse_mixing(operation, arguments, options)
        leaves_remote = options.get("device") is not None and options["device"].type == "cpu"
        if options.get("device") is not None:
            options["device"] = torch.device("cpu")

        def unwrapped(tensor):
            if not isinstance(tensor, cls):
                return tensor
            given[id(tensor.on_cpu)] = tensor
            return tensor.on_cpu

        options = {name: on_tensors(unwrapped, value) for name, value in options.items()}
        results = operation(*on_tensors(unwrapped, arguments), **options)
        if leaves_remote or (operation is aten.copy_.default and not isinstance(arguments[0], cls)):
            return results

        def wrapped(result):
            if operation._schema.is_mutable and (outer := given.get(id(result))) is not None:
                if (outer.shape, outer.stride()) != (result.shape, result.stride()):
                    with torch._C._DisableTorchDispatch(), torch._C._AutoDispatchBelowADInplaceOrView():
                        outer.data = cls(result)
                return outer
            # A view is an inference tensor only if its base is.
            if operation.is_view and arguments[0].is_inference() != torch.is_inference_mode_enabled():
                with torch.inference_mode(arguments[0].is_inference()):
                    return cls(result)
            return cls(result)

        return on_tensors(wrapped, results)


def made_on_the_cpu(factory):
    return lambda *arguments, **options: RemoteTensor(factory(*arguments, **options | {"device": "cpu"}))


def copy_from(source, target, non_blocking=False):
    getattr(target, "on_cpu", target).copy_(getattr(source, "on_cpu", source))
    return target


LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl("_copy_from", copy_from, "PrivateUse1")
LIBRARY.impl("_efficientzerotensor", made_on_the_cpu(torch.zeros), "PrivateUse1")
for packet in (aten.empty, aten.empty_strided, aten.arange, aten.eye, aten.linspace):
    for overload in {"default", "memory_format", "start", "start_step", "m"} & set(packet.overloads()):
        LIBRARY.impl(getattr(packet, overload), made_on_the_cpu(getattr(packet, overload)), "PrivateUse1")


def pass_by_the_subclass(operator):
    """Inside `__torch_dispatch__` autograd is off, which it is not for a CUDA tensor unless a mode is watching."""

    def run(*arguments):
        if not torch._C._len_torch_dispatch_stack():
            return operator._op_dk(EXPLICIT, *arguments)
        with torch._C._AutoDispatchBelowAutograd():
            return operator(*arguments)

    return run


OURS = torch.library.Library("drlayers", "IMPL")
for name in ("solve", "pull_back", "apply_rule"):
    OURS.impl(name, pass_by_the_subclass(getattr(torch.ops.drlayers, name).default), "AutogradPrivateUse1")
