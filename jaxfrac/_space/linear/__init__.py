"""Linear solvers that know nothing of any grid."""
