"""Small failure probabilities of functions and emulators. `jaxemu.risk` reads the arguments and words the result."""
