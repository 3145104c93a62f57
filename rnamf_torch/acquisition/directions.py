"""The public goals `Maximize` and `Minimize`."""

from __future__ import annotations

from rnamf_torch.acquisition.optimum import Optimum


class Maximize(Optimum):
    sign = 1


class Minimize(Optimum):
    sign = -1
