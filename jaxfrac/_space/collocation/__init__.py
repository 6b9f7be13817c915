"""What finite differences and Haar collocation share: stencils on a uniform grid."""
