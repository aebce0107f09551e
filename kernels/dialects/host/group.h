// A CPU holds no grid in registers.
