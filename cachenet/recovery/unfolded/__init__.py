"""Deep CoSR-AA: ADMM rounds unfolded into stages with learned weights. See docs/deep.md."""
