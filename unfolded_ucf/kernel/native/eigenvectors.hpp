// A small Hermitian matrix's eigenvectors, by Jacobi's rotations: base/arithmetic.py.
#pragma once
#include "lanes.hpp"

class Eigenvectors {
 public:
  Table<Double> matrix;  // the input, which `find` makes diagonal

  void find(int size) {
    rows_.zeros(size, size), order_.resize(size);
    FOR (n, size) rows_[n][n].re = 1;
    const double least = 1e-32 * inner(matrix[0], matrix[0], size * size) + 1e-300;
    for (int sweep = 0, turned = 1; turned && sweep < 30; ++sweep) {
      turned = 0;
      FOR (q, size)
        FOR (p, q)
          if (norm(matrix[p][q]) > least) rotate(p, q, size), ++turned;
    }
    FOR (n, size) order_[n] = {matrix[n][n].re > 0 ? -matrix[n][n].re : 0, n};
    std::sort(order_.begin(), order_.end());
    FOR (n, size) {
      Double largest{};
      FOR (q, size)
        if (norm(rows_[n][q]) > norm(largest)) largest = rows_[n][q];
      FOR (q, size) rows_[n][q] = 1 / sqrt(norm(largest)) * conj(largest) * rows_[n][q];
    }
  }
  // The n-th largest eigenvalue, at least 0; and its vector, whose largest entry is positive.
  double value(int n) const { return -order_[n].first; }
  const Double* vector(int n) const { return rows_[order_[n].second]; }

 private:
  Table<Double> rows_;
  std::vector<std::pair<double, int>> order_;

  // A ← Jᴴ A J, for the rotation J that makes A_pq zero.
  void rotate(int p, int q, int size) {
    const double modulus = sqrt(norm(matrix[p][q]));
    const double gap = (matrix[q][q].re - matrix[p][p].re) / (2 * modulus);
    const double tangent = std::copysign(1 / (abs(gap) + sqrt(1 + gap * gap)), gap);
    const double cosine = 1 / sqrt(1 + tangent * tangent);
    const Double sine = tangent * cosine / modulus * matrix[p][q];
    auto mix = [&](Double& a, Double& b, Double by) {
      b = by * std::exchange(a, cosine * a - conj(by) * b) + cosine * b;
    };
    FOR (n, size) mix(matrix[n][p], matrix[n][q], sine), mix(rows_[p][n], rows_[q][n], sine);
    FOR (n, size) mix(matrix[p][n], matrix[q][n], conj(sine));
    matrix[p][q] = matrix[q][p] = {};
  }
};
