"""What the Powell-Sabin and the Sibson-Thomson splines share."""
