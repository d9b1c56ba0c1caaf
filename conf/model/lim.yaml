# A linear inverse model: a stable linear map with noise, whose coefficients follow system.period.
name: lim
