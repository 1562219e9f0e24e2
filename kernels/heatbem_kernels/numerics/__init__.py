"""Tools that know nothing of heat: ragged arrays, quadrature rules, simplices, searches and fast exponentials."""
