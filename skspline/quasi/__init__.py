"""The Powell-Sabin and Sibson-Thomson coefficient functionals."""
