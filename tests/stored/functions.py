"""Functions that the stored problems hold, and that their pickles name."""


def exchange(u, x, t):
    rate = 2.0 * (u["mobile"] - u["stuck"])
    return {"mobile": -rate, "stuck": rate}


def swelling(u, x, t):
    return 1 + u**2


def decay(u, x, t):
    return -(u**2)


def ramp(x, t):
    return x * t
