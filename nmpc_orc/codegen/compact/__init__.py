"""C source of a CasADi function that is small in code and in memory, for a microcontroller.

CasADi writes one C statement for each operation, which takes about 12 bytes of machine code. But there are only about a
hundred different statements, apart from the indices in them. Here each of those is written once, in the body of one
loop, and tables list the statements to run and their indices. This is known as interpreted or threaded code. The
operations and their order stay the same, so the results do too.

    data_flow    reads a function's operations and calls
    statements   turns them into C statements, with the indices taken out
    work_space   gives the same memory to values that are not needed at the same time
    source       writes the tables, the loop, and a C function for each CasADi function
"""
