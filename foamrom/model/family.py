from foamrom.model.experience import Calibration  # noqa: F401
from foamrom.model.model_file import ModelFamily  # noqa: F401
