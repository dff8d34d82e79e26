"""What a CUDA device would do, imitated on the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


def tf32_is_allowed():
    matmul = torch.backends.cuda.matmul
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )


class Watch(TorchDispatchMode):
    """Note every operator, those inside the library's own included."""

    def __init__(self):
        super().__init__()
        self.operators, self.tf32_products = set(), 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.operators.add(str(op))
        if op.namespace == "torchscatter":
            with self:
                return op.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args)
        if op._opname.rstrip("_").endswith(("mm", "matmul", "linear", "triangular", "solve_ex")):
            self.tf32_products += args[1].dtype == torch.float32 and tf32_is_allowed()
        return op(*args, **(kwargs or {}))
