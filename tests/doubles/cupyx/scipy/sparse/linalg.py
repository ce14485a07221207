class LinearOperator:
    def __init__(self, shape, matvec, rmatvec=None, dtype=None):
        self.shape, self.dtype, self._matvec, self._rmatvec = shape, dtype, matvec, rmatvec

    def matvec(self, x):
        return self._matvec(x)

    def rmatvec(self, x):
        return self._rmatvec(x)
