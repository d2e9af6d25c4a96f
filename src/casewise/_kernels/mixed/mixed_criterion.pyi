# Offers C functions only: see mixed_criterion.pxd.
