// Small Hermitian systems, one at a time or one in each lane. The layers themselves need none.
#pragma once
#include "lanes.hpp"

// A = L Lᴴ, in place in the lower triangle, whose diagonal then holds 1 / L_nn.
template <class T>
void factorise(Table<Complex<T>>& a, int size) {
  FOR (i, size)
    FOR (j, i + 1) {
      Complex<T> rest = a[i][j];
      FOR (n, j) rest = rest - a[i][n] * conj(a[j][n]);
      a[i][j] = j < i ? a[j][j].re * rest : Complex<T>{1 / sqrt(rest.re), T{}};
    }
}

// x ← L⁻¹x, for L as rows of that size.
template <class T>
void solve_lower(const Complex<T>* l, Complex<T>* x, int size) {
  FOR (i, size) {
    Complex<T> known{};
    FOR (n, i) known.add(l[i * size + n], x[n]);
    x[i] = l[i * size + i].re * (x[i] - known);
  }
}

// x ← L⁻ᴴx.
template <class T>
void solve_upper(const Complex<T>* l, Complex<T>* x, int size) {
  for (int i = size - 1; i >= 0; --i) {
    Complex<T> known{};
    for (int n = size - 1; n > i; --n) known.add(conj(l[n * size + i]), x[n]);
    x[i] = l[i * size + i].re * (x[i] - known);
  }
}

// x ← A⁻¹x.
template <class T>
void solve(const Complex<T>* l, Complex<T>* x, int size) {
  solve_lower(l, x, size);
  solve_upper(l, x, size);
}
