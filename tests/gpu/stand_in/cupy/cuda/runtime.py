class CUDARuntimeError(RuntimeError):
    pass


def getDeviceCount():
    return 1
