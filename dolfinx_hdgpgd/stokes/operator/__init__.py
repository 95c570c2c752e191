"""The discrete Stokes operator, and the norms that go with it."""
