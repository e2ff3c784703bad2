class CUDARuntimeError(RuntimeError):
    pass


def getDeviceCount():
    return 1


def memGetInfo():
    return 2**36, 2**36
