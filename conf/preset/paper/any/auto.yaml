init: he
