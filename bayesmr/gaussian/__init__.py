"""The forms a Gaussian takes, behind one interface, and what is written once against it."""
