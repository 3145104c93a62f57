"""One public class, whose runs decide whether it is built for one output or for several."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from rnamf_torch import data


class ByOutputs:
    """Calling a class builds its subclass marked `several_outputs=True`, if the runs need that.

    This is how `pathlib.Path` gives a `PosixPath`.
    """

    _for_several: ClassVar[dict[type, type]] = {}

    def __init_subclass__(cls, several_outputs: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if several_outputs:
            cls._for_several[cls.__bases__[0]] = cls

    def __new__(cls, train_X: Any = None, train_Y: Any = None, *_: Any, **__: Any) -> Self:
        if isinstance(train_X, data.Table):
            has_several = train_X.has_several_outputs
        else:
            levels = list(train_Y.values()) if isinstance(train_Y, Mapping) else train_Y
            is_list = isinstance(levels, (list, tuple))
            has_several = is_list and any(map(data.has_several_outputs, levels))
        return super().__new__(cls._for_several.get(cls, cls) if has_several else cls)  # type: ignore[arg-type]
