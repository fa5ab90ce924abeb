"""The paper's losses, as integrands in a trial and a test network."""
