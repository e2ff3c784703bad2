class CUDARuntimeError(RuntimeError):
    pass


def getDeviceCount():
    return 1


def memGetInfo():
    return 2**36, 2**36


def getDeviceProperties(device):
    return {"name": b"the stand-in", "uuid": bytes(16)}
