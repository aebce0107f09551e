"""Markets, their curves and forwards, and the risk factors that move them."""
