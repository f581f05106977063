"""From a Python function of the state, such as `lambda s: s.mu * min(s.n, 2)`, to a formula.

The compiler works on formulas. To *trace* a function is to call it with symbols in place of numbers, which record the
arithmetic that is done on them. Where the function needs an actual value, as in an `if` or an index, it is run again
for each possible value, and the results are joined into one formula.

The formula must mean exactly what the function does on numbers. Whenever that is uncertain, `Untraceable` is raised,
and the function is kept and called state by state instead. That is slower, but gives the same chain.

Start reading at `scope`, which takes each function through these steps:

1. Read its code. `dependencies` finds the code and the values that it can get at. `hazards` looks there for what a
   symbol would not notice, such as `type(x)`. `randomness` refuses a function that draws random numbers.
2. Trace it. `state` is the argument that it receives, and `symbols` are the values in that argument. `branches` runs
   it down every branch and joins the results. `cleanup` takes the symbols out of its caches after each run.
3. Check the formula. `user_function` weighs the hazards against what the trace did, and `samples` compares the formula
   with the function on numbers.
4. If it is untraceable, keep it. `calls` wraps it in a "call" node of a formula. Since it then runs long after it was
   declared, `freezing` fixes what it reads: by a copy (`copying`) where that is safe, and elsewhere by raising an error
   if the value has changed.
"""
