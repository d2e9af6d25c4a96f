# Offers C functions only: see quadrature.pxd.
