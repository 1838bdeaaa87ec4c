/* Mehrotra's predictor-corrector interior-point method for the QP of an optimal control problem.

   Each stage has the variables z = [x; u], and its own matrices and vectors:

       minimise    the sum over the stages of z' H z / 2 + g' z
       subject to  x = 0 in the first stage, and the next stage's x = A z - a
                   C z <= c,  u >= lbu,  and the first QP_NBU entries of u <= ubu

   QP_NX, QP_NU, QP_NBU and QP_NG are the sizes of x, u, ubu and c. Define them before this file. H must be positive
   definite in u. Also define QP_SAVES_MEMORY. At 0, the solver keeps transposed copies of two matrices, which suit
   vector instructions and more than double its work space. The results are the same either way.

   Each inequality gets a slack s > 0 and a multiplier ("dual") y > 0. An iteration takes a Newton step on the
   optimality conditions, in which s * y = 0 is relaxed to a positive target. The mean of s * y is called the gap. A
   Riccati recursion solves each Newton system, in time linear in the number of stages. */

#include <math.h>
#include <string.h>

#define QP_NZ (QP_NX + QP_NU)
#define QP_ROWS (QP_NX + QP_NG) /* the rows of [A; C] */
/* A stage's inequalities are the rows of C, then the lower bounds, then the upper bounds. */
#define QP_LOWER QP_NG
#define QP_UPPER (QP_LOWER + QP_NU)
#define QP_NI (QP_UPPER + QP_NBU)

/* The method's tuning. The values are empirical, and suit variables that are scaled to about 1. */
#define QP_MAX_ITERATIONS 40        /* This bounds the run time. A problem that needs more counts as unsolved. */
#define QP_GAP_TOLERANCE 1e-6       /* The solver stops when the gap is below this, */
#define QP_RESIDUAL_TOLERANCE 1e-5  /* and at most this fraction of the initial residuals is left. */
#define QP_INITIAL_GAP 0.3          /* Each s * y starts at this value. */
#define QP_INITIAL_SLACK 0.02       /* A floor on the initial s. For a row of C, it is relative to the row's size. */
#define QP_INITIAL_SOFT_DUAL 0.5    /* A floor on the initial y of a variable that relaxes a soft constraint. */
#define QP_LEAST_TARGET 0.25        /* The corrector aims at no less than this fraction of QP_GAP_TOLERANCE. */
#define QP_ZERO_ROW_SLACK 1e-9      /* This keeps the initial s positive for a row of C that is all zeros. */
#define QP_TYPICAL_GRADIENT 10.0    /* A larger mean |g| scales up the initial gap and its tolerance in proportion. */
#define QP_FRACTION_TO_BOUNDARY 0.995 /* A step goes at most this fraction of the way to where an s or y is 0. */
#define QP_DIVERGED_GAP 1e30        /* The solver gives up at this gap, which an infeasible problem can reach. */

#define QP_EACH(i, count) for (int i = 0; i < (count); i++)

#ifdef __cplusplus /* C++ has no keyword restrict. */
#define QP_RESTRICT
#else
#define QP_RESTRICT restrict
#endif

/* Compilers vectorise these short loops badly by themselves, so QpLanes holds as many numbers as a vector register. */
#if defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#ifdef __AVX__
typedef double QpLanes __attribute__((vector_size(32), aligned(8), may_alias));
#else
typedef double QpLanes __attribute__((vector_size(16), aligned(8), may_alias));
#endif
#define QP_INLINE static inline __attribute__((always_inline))
#define QP_UNROLLED _Pragma("GCC unroll 16")
#else
typedef double QpLanes;
#define QP_INLINE static inline
#define QP_UNROLLED
#endif
enum { QP_LANES = sizeof(QpLanes) / sizeof(double), QP_WIDEST = QP_NZ + QP_ROWS };

/* QP_COLUMN is column i of a stage's [A; C], whose entries are QP_COLUMN_STRIDE apart. */
#if QP_SAVES_MEMORY
#define QP_COLUMN(at, jacobian, i) ((jacobian) + (i))
#define QP_COLUMN_STRIDE QP_NZ
#else
#define QP_COLUMN(at, jacobian, i) ((at)->columns[i])
#define QP_COLUMN_STRIDE 1
#endif

/* Computes result = addend + matrix' * factors, where the result has `width` entries. The rows of the matrix
   are `stride` apart. It uses the first `count` rows, or the `count` rows that `picked` lists if that is not null.
   With such a list, the factors are a column of [A; C], as QP_COLUMN gives it. */
QP_INLINE void qp_combine(int width, double *result, const double *addend, const double *matrix, int stride,
                          const double *factors, int count, const short *picked) {
    const int wide = width / QP_LANES, done = wide * QP_LANES;
    QpLanes lanes[QP_WIDEST / QP_LANES + 1];
    double rest[QP_LANES];
    QP_UNROLLED QP_EACH(i, wide) lanes[i] = ((const QpLanes *)addend)[i];
    QP_UNROLLED QP_EACH(i, width - done) rest[i] = addend[done + i];
    QP_EACH(n, count) {
        const double factor = factors[picked ? QP_COLUMN_STRIDE * picked[n] : n];
        const double *row = matrix + stride * (picked ? picked[n] : n);
        QP_UNROLLED QP_EACH(i, wide) lanes[i] += factor * ((const QpLanes *)row)[i];
        QP_UNROLLED QP_EACH(i, width - done) rest[i] += factor * row[done + i];
    }
    QP_UNROLLED QP_EACH(i, wide) ((QpLanes *)result)[i] = lanes[i];
    QP_UNROLLED QP_EACH(i, width - done) result[done + i] = rest[i];
}

#if QP_SAVES_MEMORY
/* Computes result = addend + matrix * factors, with the first `count` columns of a matrix that has QP_NZ. */
static void qp_multiply(int rows, double *result, const double *addend, const double *matrix, const double *factors,
                        int count) {
    QP_EACH(r, rows) {
        double sum = addend[r];
        QP_EACH(i, count) sum += factors[i] * matrix[r * QP_NZ + i];
        result[r] = sum;
    }
}
#endif

static const double QP_ZEROS[QP_WIDEST] = {0};

/* Each array holds its stages one after another. */
typedef struct {
    const double *hessians, *gradients; /* H and g */
    const double *jacobians, *rhs;      /* [A; C] row by row, and [a; c] */
    const double *lbu, *ubu;
} QpProblem;

/* The work space of a stage. P is the Hessian of the next stage's cost-to-go. */
typedef struct {
    double gains[QP_NU][QP_NZ];           /* u[j] = offset[j] + sum of gains[j][i] * z[i] for i < QP_NX + j */
#if !QP_SAVES_MEMORY
    double columns[QP_NZ][QP_ROWS];       /* [A; C] transposed */
    double feedback[QP_NX][QP_NU];        /* the gains of x, transposed */
#endif
    double inverse[QP_NU], offset[QP_NU]; /* -1 / pivot, and the feed-forward term */
    double Pa[QP_NX];                     /* P times a */
    double full_step[QP_NZ];              /* z after a full Newton step */
    double bound[QP_NI];                  /* the inequalities' right-hand sides, [c; -lbu; ubu] */
    double slack[QP_NI], dual[QP_NI], inverse_s[QP_NI]; /* s, y and 1 / s */
    double centre[QP_NI];                 /* the target of s * y */
    double slack_step[QP_NI], dual_step[QP_NI];
} QpStage;

/* The sparsity of [A; C]: for each variable, the rows in which any stage has a nonzero entry. */
typedef struct {
    short count[QP_NZ], row[QP_NZ][QP_ROWS];
} QpPattern;

/* Finds the sparsity, and initial slacks and multipliers that scale with the size of each row of C.
   Returns the scale of the cost, which is at least 1. It is not finite if H or g is not. */
static double qp_begin(const QpProblem *qp, int stages, QpStage *QP_RESTRICT work, QpPattern *pattern) {
    double entry_sum[QP_NZ][QP_ROWS] = {{0}}, gradient_sum[QP_NZ] = {0}, min_slack[QP_NI], scale = 0;
    QP_EACH(k, stages) {
        QpStage *at = work + k;
        const double *jacobian = qp->jacobians + k * QP_ROWS * QP_NZ;
#if !QP_SAVES_MEMORY
        QP_EACH(r, QP_ROWS) QP_EACH(i, QP_NZ) at->columns[i][r] = jacobian[r * QP_NZ + i];
#endif
        QP_EACH(i, QP_NZ) QP_EACH(r, QP_ROWS) entry_sum[i][r] += fabs(QP_COLUMN(at, jacobian, i)[QP_COLUMN_STRIDE * r]);
        /* Adding 0 * H changes nothing, unless H is not finite. */
        qp_combine(QP_NZ, gradient_sum, gradient_sum, qp->hessians + k * QP_NZ * QP_NZ, QP_NZ, QP_ZEROS, QP_NZ, 0);
        QP_EACH(i, QP_NZ) gradient_sum[i] += fabs(qp->gradients[k * QP_NZ + i]);
        QP_EACH(r, QP_NG) at->bound[r] = qp->rhs[k * QP_ROWS + QP_NX + r];
        QP_EACH(j, QP_NU) at->bound[QP_LOWER + j] = -qp->lbu[k * QP_NU + j];
        QP_EACH(j, QP_NBU) at->bound[QP_UPPER + j] = qp->ubu[k * QP_NBU + j];
    }
    QP_EACH(r, QP_NI) min_slack[r] = r < QP_NG ? QP_ZERO_ROW_SLACK : QP_INITIAL_SLACK;
    QP_EACH(i, QP_NZ) {
        scale += gradient_sum[i] / (stages * QP_NZ);
        pattern->count[i] = 0;
        QP_EACH(r, QP_ROWS) if (entry_sum[i][r] != 0) pattern->row[i][pattern->count[i]++] = (short)r;
        QP_EACH(r, QP_NG) min_slack[r] = fmax(min_slack[r], QP_INITIAL_SLACK * entry_sum[i][QP_NX + r] / stages);
    }
    scale = scale < QP_TYPICAL_GRADIENT ? 1 : scale / QP_TYPICAL_GRADIENT;
    QP_EACH(k, stages) QP_EACH(r, QP_NI) {
        work[k].slack[r] = work[k].bound[r] > min_slack[r] ? work[k].bound[r] : min_slack[r];
        work[k].dual[r] = QP_INITIAL_GAP * scale / work[k].slack[r];
    }
    /* The entries of u without an upper bound are taken to relax soft constraints. Most end on their lower bound,
       with a multiplier equal to their gradient, so they start there. */
    QP_EACH(k, stages) for (int j = QP_NBU; j < QP_NU; j++) {
        const int r = QP_LOWER + j;
        work[k].dual[r] = fmax(qp->gradients[k * QP_NZ + QP_NX + j], QP_INITIAL_SOFT_DUAL * scale);
        work[k].slack[r] = fmax(work[k].bound[r], QP_INITIAL_GAP * scale / work[k].dual[r]);
    }
    return scale;
}

/* The Riccati factorisation. From the last stage back, it forms H + A' P A + the barrier's Hessian, in which each
   inequality has the weight y / s. It eliminates u from that, one entry at a time, which
   leaves the earlier stage's P. */
static void qp_factor(const QpProblem *qp, int stages, QpStage *QP_RESTRICT work, const QpPattern *pattern) {
    double P[QP_NX][QP_NX] = {{0}}, weight[QP_NI];
    double weighted[QP_ROWS][QP_NZ]; /* [P A; diag(weight) C] */
    double coupling[QP_NZ][QP_NU];   /* the rows of the eliminated entries of u, transposed */
    for (int k = stages - 1; k >= 0; k--) {
        QpStage *at = work + k;
        const double *jacobian = qp->jacobians + k * QP_ROWS * QP_NZ, *hessian = qp->hessians + k * QP_NZ * QP_NZ;
        QP_EACH(r, QP_NI) weight[r] = at->dual[r] * (at->inverse_s[r] = 1 / at->slack[r]);
        qp_combine(QP_NX, at->Pa, QP_ZEROS, P[0], QP_NX, qp->rhs + k * QP_ROWS, QP_NX, 0);
        QP_EACH(r, QP_NX) qp_combine(QP_NZ, weighted[r], QP_ZEROS, jacobian, QP_NZ, P[r], QP_NX, 0);
        QP_EACH(r, QP_NG)
            qp_combine(QP_NZ, weighted[QP_NX + r], QP_ZEROS, jacobian + (QP_NX + r) * QP_NZ, 0, weight + r, 1, 0);
        for (int j = QP_NU - 1; j >= 0; j--) {
            const int v = QP_NX + j, eliminated = QP_NU - 1 - j;
            double row[QP_NZ], pivot, factor;
            qp_combine(QP_NZ, row, hessian + v * QP_NZ, weighted[0], QP_NZ, QP_COLUMN(at, jacobian, v),
                       pattern->count[v], pattern->row[v]);
            qp_combine(QP_NZ, row, row, at->gains[j] + QP_NZ, QP_NZ, coupling[v] + j + 1, eliminated, 0);
            pivot = row[v] + weight[QP_LOWER + j] + (j < QP_NBU ? weight[QP_UPPER + j] : 0);
            /* Only rounding can take a pivot to 0, at a strongly active constraint. */
            factor = at->inverse[j] = pivot <= 0 ? 0 : -1 / pivot;
            qp_combine(QP_NZ, at->gains[j], QP_ZEROS, row, 0, &factor, 1, 0);
            QP_EACH(i, QP_NZ) coupling[i][j] = row[i];
#if !QP_SAVES_MEMORY
            QP_EACH(i, QP_NX) at->feedback[i][j] = at->gains[j][i];
#endif
        }
        if (k) QP_EACH(v, QP_NX) {
            qp_combine(QP_NX, P[v], hessian + v * QP_NZ, weighted[0], QP_NZ, QP_COLUMN(at, jacobian, v),
                       pattern->count[v], pattern->row[v]);
            qp_combine(QP_NX, P[v], P[v], at->gains[0], QP_NZ, coupling[v], QP_NU, 0);
        }
    }
}

/* Computes the Newton step towards s * y = centre. A backward pass finds the gradient of the cost-to-go, and a forward
   pass the variables. Returns 1 / (the longest step length that keeps every s and y positive). */
static double qp_direction(const QpProblem *qp, int stages, QpStage *QP_RESTRICT work) {
    /* largest_fall is the largest relative decrease of each inequality's s or y, over all stages. */
    double gradient[QP_NZ] = {0}, state[QP_NX] = {0}, largest_fall[QP_NI] = {0}, inverse_length = 0;
    for (int k = stages - 1; k >= 0; k--) {
        QpStage *at = work + k;
        const double *jacobian = qp->jacobians + k * QP_ROWS * QP_NZ;
        double multiplier[QP_NX + QP_NI]; /* those of the dynamics and the inequalities, if z were 0 */
        double u_gradient[QP_NU];
        QP_EACH(r, QP_NX) multiplier[r] = gradient[r] - at->Pa[r];
        QP_EACH(r, QP_NI)
            multiplier[QP_NX + r] = at->dual[r] + (at->centre[r] - at->dual[r] * at->bound[r]) * at->inverse_s[r];
        qp_combine(QP_NZ, gradient, qp->gradients + k * QP_NZ, jacobian, QP_NZ, multiplier, QP_ROWS, 0);
        QP_EACH(j, QP_NU) u_gradient[j] = gradient[QP_NX + j] - multiplier[QP_NX + QP_LOWER + j];
        QP_EACH(j, QP_NBU) u_gradient[j] += multiplier[QP_NX + QP_UPPER + j];
        QP_UNROLLED for (int j = QP_NU - 1; j >= 0; j--) {
            QP_UNROLLED QP_EACH(i, j) u_gradient[i] += u_gradient[j] * at->gains[j][QP_NX + i];
            at->offset[j] = u_gradient[j] * at->inverse[j];
        }
        qp_combine(QP_NX, gradient, gradient, at->gains[0], QP_NZ, u_gradient, QP_NU, 0);
    }
    QP_EACH(k, stages) {
        QpStage *at = work + k;
        double *u = at->full_step + QP_NX;
        double product[QP_ROWS], lhs[QP_NI]; /* [A; C] z, and the inequalities' left-hand sides */
        QP_EACH(i, QP_NX) at->full_step[i] = state[i];
#if QP_SAVES_MEMORY
        qp_multiply(QP_NU, u, at->offset, at->gains[0], state, QP_NX);
#else
        qp_combine(QP_NU, u, at->offset, at->feedback[0], QP_NU, state, QP_NX, 0);
#endif
        QP_UNROLLED QP_EACH(j, QP_NU) QP_UNROLLED QP_EACH(i, j) u[j] += u[i] * at->gains[j][QP_NX + i];
#if QP_SAVES_MEMORY
        qp_multiply(QP_ROWS, product, QP_ZEROS, qp->jacobians + k * QP_ROWS * QP_NZ, at->full_step, QP_NZ);
#else
        qp_combine(QP_ROWS, product, QP_ZEROS, at->columns[0], QP_ROWS, at->full_step, QP_NZ, 0);
#endif
        QP_EACH(r, QP_NX) state[r] = product[r] - qp->rhs[k * QP_ROWS + r];
        QP_EACH(r, QP_NG) lhs[r] = product[QP_NX + r];
        QP_EACH(j, QP_NU) lhs[QP_LOWER + j] = -u[j];
        QP_EACH(j, QP_NBU) lhs[QP_UPPER + j] = u[j];
        QP_EACH(r, QP_NI) {
            const double slack_step = at->slack_step[r] = at->bound[r] - lhs[r] - at->slack[r];
            const double dual_step = (at->centre[r] - at->dual[r] * slack_step) * at->inverse_s[r] - at->dual[r];
            const double slack_fall = -slack_step * at->inverse_s[r], dual_fall = -dual_step / at->dual[r];
            const double larger = slack_fall > dual_fall ? slack_fall : dual_fall;
            at->dual_step[r] = dual_step;
            largest_fall[r] = larger > largest_fall[r] ? larger : largest_fall[r];
        }
    }
    QP_EACH(r, QP_NI) inverse_length = largest_fall[r] > inverse_length ? largest_fall[r] : inverse_length;
    return inverse_length;
}

/* Returns the gap after a step of this length. */
static double qp_gap(int stages, const QpStage *work, double length) {
    double sums[QP_NI] = {0}, sum = 0;
    QP_EACH(k, stages) QP_EACH(r, QP_NI)
        sums[r] += (work[k].slack[r] + length * work[k].slack_step[r]) *
                   (work[k].dual[r] + length * work[k].dual_step[r]);
    QP_EACH(r, QP_NI) sum += sums[r];
    return sum / (stages * QP_NI);
}

/* Writes the stages' solutions to z. Returns the number of iterations, or 0 if it found no solution. */
static int qp_solve(const QpProblem *qp, int stages, QpStage *QP_RESTRICT work, double *QP_RESTRICT z) {
    QpPattern pattern;
    const double scale = qp_begin(qp, stages, work, &pattern);
    double gap = QP_INITIAL_GAP * scale, residual = 1;
    QP_EACH(i, stages * QP_NZ) z[i] = 0;
    for (int iteration = 1; iteration <= QP_MAX_ITERATIONS; iteration++) {
        double length, ratio, centre;
        qp_factor(qp, stages, work, &pattern);

        /* The predictor aims at a gap of 0. */
        QP_EACH(k, stages) memset(work[k].centre, 0, sizeof work[k].centre);
        length = 1 / fmax(qp_direction(qp, stages, work), 1);
        ratio = qp_gap(stages, work, length) / gap;

        /* The corrector aims at Mehrotra's target, but not far below the tolerance, which would only cost precision.
           Its second-order term is scaled by the predictor's length, since it would overshoot after a short one. */
        centre = fmax(ratio * ratio * ratio * gap, QP_GAP_TOLERANCE * scale * QP_LEAST_TARGET);
        QP_EACH(k, stages) QP_EACH(r, QP_NI)
            work[k].centre[r] = centre - length * work[k].slack_step[r] * work[k].dual_step[r];
        length = 1 / fmax(qp_direction(qp, stages, work) / QP_FRACTION_TO_BOUNDARY, 1);

        gap = qp_gap(stages, work, length);
        residual *= 1 - length; /* All other optimality conditions are linear, so their residuals shrink like this. */
        if (!(gap < QP_DIVERGED_GAP)) break;
        QP_EACH(k, stages) {
            QP_EACH(i, QP_NZ) z[k * QP_NZ + i] += length * (work[k].full_step[i] - z[k * QP_NZ + i]);
            QP_EACH(r, QP_NI) work[k].slack[r] += length * work[k].slack_step[r];
            QP_EACH(r, QP_NI) work[k].dual[r] += length * work[k].dual_step[r];
        }
        if (gap < QP_GAP_TOLERANCE * scale && residual < QP_RESIDUAL_TOLERANCE) return iteration;
    }
    return 0;
}
