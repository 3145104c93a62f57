"""The maps through which a Gaussian process sees its inputs and outputs, one kind a file."""

from rnamf_torch.scales.base import LINEAR, STORED_SIZE, Scale, rearranged, scale_from
from rnamf_torch.scales.bounded import Bounded, confined
from rnamf_torch.scales.distribution import TransformedNormal
from rnamf_torch.scales.log import common_sign, log_input_scale, log_scale, spans_a_ratio
from rnamf_torch.scales.transforms import Transforms, stored_from_floors
from rnamf_torch.scales.warp import ExponentialWarp

__all__ = [
    "Bounded",
    "ExponentialWarp",
    "LINEAR",
    "STORED_SIZE",
    "Scale",
    "TransformedNormal",
    "Transforms",
    "common_sign",
    "confined",
    "log_input_scale",
    "log_scale",
    "rearranged",
    "scale_from",
    "spans_a_ratio",
    "stored_from_floors",
]
