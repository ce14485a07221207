"""Code for eight numbers at a time, which LLVM turns into the vector instructions of any processor."""

from typing import Any

from llvmlite import ir

LANES = 8
INDEX, DOUBLES = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)


def lanes_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """The address of eight entries of an array."""
    entry = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(entry, ir.VectorType(context.get_data_type(kind.dtype), LANES).as_pointer())


def splat(builder: Any, value: Any) -> Any:
    word, kind = ir.IntType(32), ir.VectorType(value.type, LANES)
    first = builder.insert_element(kind(ir.Undefined), value, word(0))
    return builder.shuffle_vector(first, first, ir.VectorType(word, LANES)(None))


def plus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])
