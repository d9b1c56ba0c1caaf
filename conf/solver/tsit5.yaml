name: tsit5
