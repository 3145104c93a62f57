"""The emulator of several outputs: named quantities, curves and fields (see docs/outputs.md)."""

from rnamf_torch.models.outputs.model import MultiOutputModel

__all__ = ["MultiOutputModel"]
