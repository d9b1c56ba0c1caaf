members: 64
duration: 500
transient: 20
heldout: 20000
