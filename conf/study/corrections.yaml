# What each correction to Algorithm 1 is worth.
cases:
  as printed: {paper.corrections: []}
  a: {paper.corrections: [a]}
  a, b: {paper.corrections: [a, b]}
  a, c: {paper.corrections: [a, c]}
  a, b, c: {paper.corrections: [a, b, c]}
  a, b, c, d: {paper.corrections: [a, b, c, d]}
schemes:
  coherent, order 7: {method: paper}
  coherent, exact: {method: paper, paper.exact: true}
  noncoherent, order 7: {method: paper, signal: noncoherent}
  noncoherent, exact: {method: paper, paper.exact: true, signal: noncoherent}
