from jaxfrac._core.internals.recording import Recording as Recording
