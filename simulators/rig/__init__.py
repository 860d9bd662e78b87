"""Wire-level fake devices, all backed by one simulated building. They share no code with the drivers."""
