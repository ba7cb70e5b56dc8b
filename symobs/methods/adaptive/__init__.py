"""The adaptive observers of Suzuki, and of Choi and Nam: parameters and states from one input and one output."""
