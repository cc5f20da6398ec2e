"""Parameters with which each model cycles."""

import lvjax as lv

# Holling's values are the thesis's. Its Hanski and Arditi values give a stable equilibrium, so capacity
# (50 there) and attack (0.12 there) are raised until they cycle.
MODELS = {
    "lotka-volterra": lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8),
    "holling": lv.Holling(growth=0.1, capacity=250, attack=0.05, half_saturation=40, gain=0.7, death=0.5),
    "hanski": lv.Hanski(
        growth=5.4, capacity=150, attack=600, half_saturation=5, predator_growth=2.8, prey_per_predator=100
    ),
    "arditi": lv.Arditi(growth=0.065, capacity=150, attack=0.1235, interference=1.3, gain=0.06, death=0.024),
}
