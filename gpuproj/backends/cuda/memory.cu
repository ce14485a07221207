// Products with a stack of vectors for each item, such as its L-BFGS pairs or its own matrix. It follows items.cu.

#define ROWS const Strided<REAL>* rows, Int row_stride, Int item_stride, Int entry_stride

// out[k, row, :] = rows[row, k, :] . (rows[first, k, :], rows[second, k, :]). Each k and row count as one of the items.
extern "C" __global__ void dots_of_items(
    ITEMS, Int count, ROWS, Int first, Int second, Strided<double>* out, Int out_item, Int out_row, Int out_entry
) {
    auto visit = [&](Int place, Int j, double (&sums)[2]) {
        const Strided<REAL>* own = rows + place / count * item_stride + j * entry_stride;
        const double value = own[place % count * row_stride].value;
        sums[0] += value * own[first * row_stride].value;
        sums[1] += value * own[second * row_stride].value;
    };
    auto finish = [&](Int place, double (&sums)[2]) {
        for (int k = 0; k < 2; ++k) out[place / count * out_item + place % count * out_row + k * out_entry].value = sums[k];
    };
    for_items<2, 2>(FOR_ITEMS, visit, finish);
}

// out[k, :] = factors[k, :] @ rows[:, k, :]
extern "C" __global__ void combine_items(
    Int items, Int size, Int count, const Strided<double>* factors, Int factor_item, Int factor_row, ROWS,
    Strided<REAL>* out, Int out_item, Int out_entry
) {
    for_share(items * size, gridDim.x, [&](Int place) {
        const Int item = place / size, j = place - item * size;
        const Strided<REAL>* own = rows + item * item_stride + j * entry_stride;
        double sum = 0;
        for (Int row = 0; row < count; ++row) {
            sum += factors[item * factor_item + row * factor_row].value * own[row * row_stride].value;
        }
        out[item * out_item + j * out_entry].value = REAL(sum);
    });
}
