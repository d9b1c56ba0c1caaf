members: 64
duration: 5000
transient: 200
heldout: 20000
