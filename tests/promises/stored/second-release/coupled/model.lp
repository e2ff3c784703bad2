Minimize
 - a - 2 b + c - d + [ 4 a^2 + 2 a * b + 2 b^2 - 2 b * c + 3 c^2 + 5 d^2 ] / 2
Subject To
 total: a + b + c + d = 2
 limit: a - b + 2 d >= 0.5
Bounds
 b <= 3
End
