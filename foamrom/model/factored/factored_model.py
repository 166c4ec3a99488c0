from typing import TYPE_CHECKING, Any

from foamrom.model.rom import Model


class _Calibrated(type):
    def __instancecheck__(cls, model: Any) -> bool:
        return bool(model.experience.calibration)


if TYPE_CHECKING:
    FactoredModel = Model
else:
    FactoredModel = _Calibrated("FactoredModel", (), {})
