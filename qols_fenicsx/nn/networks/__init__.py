"""Networks, their derivatives, and expressions in those."""
