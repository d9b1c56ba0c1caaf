name: etdrk4
