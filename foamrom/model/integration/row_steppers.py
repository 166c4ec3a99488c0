from foamrom.model.integration.steppers import System, integrate  # noqa: F401
