members: 1000
duration: 300
transient: 20
heldout: 100000
