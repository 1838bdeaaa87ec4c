/* A primal-dual interior-point method (Mehrotra's) for a chain of stages, each with the variables z = [x; u]:

       minimise    the sum of z' H z / 2 + g' z
       subject to  x = 0 at first, and the next x = A z - a
                   C z <= c,  u >= low,  and the first QP_CAPPED of u <= high

   A Riccati recursion solves each Newton system, in time linear in the number of stages. QP_STATES, QP_CHOSEN,
   QP_CAPPED and QP_LIMITS give the sizes of x, u, high and c. H must be positive definite in u. */

#include <math.h>
#include <string.h>

enum {
    QP_SIZE = QP_STATES + QP_CHOSEN,
    QP_ROWS = QP_STATES + QP_LIMITS,
    QP_LOW = QP_LIMITS, /* where the bounds begin among a stage's inequalities */
    QP_HIGH = QP_LOW + QP_CHOSEN,
    QP_SIDES = QP_HIGH + QP_CAPPED,
    QP_MOST_ITERATIONS = 40
};
#define QP_GAP 1e-6      /* the mean of slack times multiplier at which it stops */
#define QP_RESIDUAL 1e-5 /* and the share of its first residuals that may be left */
#define QP_FIRST_GAP 0.3
#define QP_FIRST_SLACK 0.02
#define QP_USUAL_SLOPE 10.0 /* a cost with a larger mean slope scales both gaps */
#define QP_TO_EDGE 0.995 /* of the step that would take a slack or a multiplier to 0 */
#define QP_EACH(i, count) for (int i = 0; i < (count); i++)

/* Compilers vectorise these short loops badly by themselves. */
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
enum { QP_LANES = sizeof(QpLanes) / sizeof(double), QP_WIDEST = QP_SIZE + QP_ROWS };

/* sum = first + the rows of a matrix times their factors: the first `count`, or those that `picked` lists. */
QP_INLINE void qp_combine(int width, double *sum, const double *first, const double *matrix, int stride,
                          const double *factors, int count, const short *picked) {
    const int wide = width / QP_LANES, done = wide * QP_LANES;
    QpLanes lanes[QP_WIDEST / QP_LANES + 1];
    double rest[QP_LANES];
    QP_UNROLLED QP_EACH(i, wide) lanes[i] = ((const QpLanes *)first)[i];
    QP_UNROLLED QP_EACH(i, width - done) rest[i] = first[done + i];
    QP_EACH(n, count) {
        const double factor = factors[picked ? picked[n] : n], *row = matrix + stride * (picked ? picked[n] : n);
        QP_UNROLLED QP_EACH(i, wide) lanes[i] += factor * ((const QpLanes *)row)[i];
        QP_UNROLLED QP_EACH(i, width - done) rest[i] += factor * row[done + i];
    }
    QP_UNROLLED QP_EACH(i, wide) ((QpLanes *)sum)[i] = lanes[i];
    QP_UNROLLED QP_EACH(i, width - done) sum[done + i] = rest[i];
}

static const double QP_ZEROS[QP_WIDEST] = {0};

typedef struct {
    const double *hessians, *gradients;
    const double *rows, *room; /* of each stage: [A; C] row by row, and [a; c] */
    const double *low, *high;
} QpProblem;

typedef struct {
    double columns[QP_SIZE][QP_ROWS];
    double gains[QP_CHOSEN][QP_SIZE];      /* each u is its offset plus these times the variables before it */
    double feedback[QP_STATES][QP_CHOSEN]; /* those of x, transposed */
    double inverse[QP_CHOSEN], offset[QP_CHOSEN];
    double drift[QP_STATES]; /* the next stage's curvature times a */
    double target[QP_SIZE];  /* where a whole Newton step leads */
    double room[QP_SIDES], slack[QP_SIDES], dual[QP_SIDES], per_slack[QP_SIDES];
    double centre[QP_SIDES], slack_step[QP_SIDES], dual_step[QP_SIDES];
} QpStage;

/* For each variable, the rows in which any stage has it. */
typedef struct {
    short count[QP_SIZE], row[QP_SIZE][QP_ROWS];
} QpPattern;

/* A start that does not depend on how each limit is scaled. Returns the size of the cost, which may be no number. */
static double qp_begin(const QpProblem *qp, int stages, QpStage *restrict work, QpPattern *pattern) {
    double size[QP_SIZE][QP_ROWS] = {{0}}, slopes[QP_SIZE] = {0}, least[QP_SIDES], cost = 0;
    QP_EACH(k, stages) {
        QpStage *at = work + k;
        QP_EACH(r, QP_ROWS) QP_EACH(i, QP_SIZE) at->columns[i][r] = qp->rows[(k * QP_ROWS + r) * QP_SIZE + i];
        QP_EACH(i, QP_SIZE) QP_EACH(r, QP_ROWS) size[i][r] += fabs(at->columns[i][r]);
        qp_combine(QP_SIZE, slopes, slopes, qp->hessians + k * QP_SIZE * QP_SIZE, QP_SIZE, QP_ZEROS, QP_SIZE, 0);
        QP_EACH(i, QP_SIZE) slopes[i] += fabs(qp->gradients[k * QP_SIZE + i]);
        QP_EACH(r, QP_LIMITS) at->room[r] = qp->room[k * QP_ROWS + QP_STATES + r];
        QP_EACH(j, QP_CHOSEN) at->room[QP_LOW + j] = -qp->low[k * QP_CHOSEN + j];
        QP_EACH(j, QP_CAPPED) at->room[QP_HIGH + j] = qp->high[k * QP_CAPPED + j];
    }
    QP_EACH(r, QP_SIDES) least[r] = r < QP_LIMITS ? 1e-9 : QP_FIRST_SLACK;
    QP_EACH(i, QP_SIZE) {
        cost += slopes[i] / (stages * QP_SIZE);
        pattern->count[i] = 0;
        QP_EACH(r, QP_ROWS) if (size[i][r] != 0) pattern->row[i][pattern->count[i]++] = (short)r;
        QP_EACH(r, QP_LIMITS) least[r] = fmax(least[r], QP_FIRST_SLACK * size[i][QP_STATES + r] / stages);
    }
    cost = cost < QP_USUAL_SLOPE ? 1 : cost / QP_USUAL_SLOPE;
    QP_EACH(k, stages) QP_EACH(r, QP_SIDES) {
        work[k].slack[r] = work[k].room[r] > least[r] ? work[k].room[r] : least[r];
        work[k].dual[r] = QP_FIRST_GAP * cost / work[k].slack[r];
    }
    /* The u without a cap are the limits' slacks. Most rest on their bound, held there by their own slope. */
    QP_EACH(k, stages) for (int j = QP_CAPPED; j < QP_CHOSEN; j++) {
        work[k].dual[QP_LOW + j] = fmax(qp->gradients[k * QP_SIZE + QP_STATES + j], cost / 2);
        work[k].slack[QP_LOW + j] = fmax(work[k].room[QP_LOW + j], QP_FIRST_GAP * cost / work[k].dual[QP_LOW + j]);
    }
    return cost;
}

/* From the last stage back: add the barrier's and the later stages' curvature, and eliminate u. */
static void qp_factor(const QpProblem *qp, int stages, QpStage *restrict work, const QpPattern *pattern) {
    double later[QP_STATES][QP_STATES] = {{0}}, weighted[QP_ROWS][QP_SIZE], weight[QP_SIDES];
    double coupling[QP_SIZE][QP_CHOSEN];
    for (int k = stages - 1; k >= 0; k--) {
        QpStage *at = work + k;
        const double *rows = qp->rows + k * QP_ROWS * QP_SIZE, *hessian = qp->hessians + k * QP_SIZE * QP_SIZE;
        QP_EACH(r, QP_SIDES) weight[r] = at->dual[r] * (at->per_slack[r] = 1 / at->slack[r]);
        qp_combine(QP_STATES, at->drift, QP_ZEROS, later[0], QP_STATES, qp->room + k * QP_ROWS, QP_STATES, 0);
        QP_EACH(r, QP_STATES) qp_combine(QP_SIZE, weighted[r], QP_ZEROS, rows, QP_SIZE, later[r], QP_STATES, 0);
        QP_EACH(r, QP_LIMITS)
            qp_combine(QP_SIZE, weighted[QP_STATES + r], QP_ZEROS, rows + (QP_STATES + r) * QP_SIZE, 0, weight + r, 1, 0);
        for (int j = QP_CHOSEN - 1; j >= 0; j--) {
            const int v = QP_STATES + j, gone = QP_CHOSEN - 1 - j;
            double row[QP_SIZE], pivot, factor;
            qp_combine(QP_SIZE, row, hessian + v * QP_SIZE, weighted[0], QP_SIZE, at->columns[v],
                       pattern->count[v], pattern->row[v]);
            qp_combine(QP_SIZE, row, row, at->gains[j] + QP_SIZE, QP_SIZE, coupling[v] + j + 1, gone, 0);
            pivot = row[v] + weight[QP_LOW + j] + (j < QP_CAPPED ? weight[QP_HIGH + j] : 0);
            factor = at->inverse[j] = pivot <= 0 ? 0 : -1 / pivot; /* only rounding gets to 0, at a very active limit */
            qp_combine(QP_SIZE, at->gains[j], QP_ZEROS, row, 0, &factor, 1, 0);
            QP_EACH(i, QP_SIZE) coupling[i][j] = row[i];
            QP_EACH(i, QP_STATES) at->feedback[i][j] = at->gains[j][i];
        }
        if (k) QP_EACH(v, QP_STATES) {
            qp_combine(QP_STATES, later[v], hessian + v * QP_SIZE, weighted[0], QP_SIZE, at->columns[v],
                       pattern->count[v], pattern->row[v]);
            qp_combine(QP_STATES, later[v], later[v], at->gains[0], QP_SIZE, coupling[v], QP_CHOSEN, 0);
        }
    }
}

/* The Newton step towards slack * dual = centre. Returns one over the longest share of it that keeps both positive. */
static double qp_direction(const QpProblem *qp, int stages, QpStage *restrict work) {
    double slope[QP_SIZE] = {0}, state[QP_STATES] = {0}, worst[QP_SIDES] = {0}, most = 0;
    for (int k = stages - 1; k >= 0; k--) {
        QpStage *at = work + k;
        const double *rows = qp->rows + k * QP_ROWS * QP_SIZE;
        double pull[QP_STATES + QP_SIDES], own[QP_CHOSEN];
        QP_EACH(r, QP_STATES) pull[r] = slope[r] - at->drift[r];
        QP_EACH(r, QP_SIDES)
            pull[QP_STATES + r] = at->dual[r] + (at->centre[r] - at->dual[r] * at->room[r]) * at->per_slack[r];
        qp_combine(QP_SIZE, slope, qp->gradients + k * QP_SIZE, rows, QP_SIZE, pull, QP_ROWS, 0);
        QP_EACH(j, QP_CHOSEN) own[j] = slope[QP_STATES + j] - pull[QP_STATES + QP_LOW + j];
        QP_EACH(j, QP_CAPPED) own[j] += pull[QP_STATES + QP_HIGH + j];
        QP_UNROLLED for (int j = QP_CHOSEN - 1; j >= 0; j--) {
            QP_UNROLLED QP_EACH(i, j) own[i] += own[j] * at->gains[j][QP_STATES + i];
            at->offset[j] = own[j] * at->inverse[j];
        }
        qp_combine(QP_STATES, slope, slope, at->gains[0], QP_SIZE, own, QP_CHOSEN, 0);
    }
    QP_EACH(k, stages) {
        QpStage *at = work + k;
        double *chosen = at->target + QP_STATES, reached[QP_ROWS], side[QP_SIDES];
        QP_EACH(i, QP_STATES) at->target[i] = state[i];
        qp_combine(QP_CHOSEN, chosen, at->offset, at->feedback[0], QP_CHOSEN, state, QP_STATES, 0);
        QP_UNROLLED QP_EACH(j, QP_CHOSEN) QP_UNROLLED QP_EACH(i, j) chosen[j] += chosen[i] * at->gains[j][QP_STATES + i];
        qp_combine(QP_ROWS, reached, QP_ZEROS, at->columns[0], QP_ROWS, at->target, QP_SIZE, 0);
        QP_EACH(r, QP_STATES) state[r] = reached[r] - qp->room[k * QP_ROWS + r];
        QP_EACH(r, QP_LIMITS) side[r] = reached[QP_STATES + r];
        QP_EACH(j, QP_CHOSEN) side[QP_LOW + j] = -chosen[j];
        QP_EACH(j, QP_CAPPED) side[QP_HIGH + j] = chosen[j];
        QP_EACH(r, QP_SIDES) {
            const double step = at->slack_step[r] = at->room[r] - side[r] - at->slack[r];
            const double change = (at->centre[r] - at->dual[r] * step) * at->per_slack[r] - at->dual[r];
            const double primal = -step * at->per_slack[r], dual = -change / at->dual[r];
            const double larger = primal > dual ? primal : dual;
            at->dual_step[r] = change;
            worst[r] = larger > worst[r] ? larger : worst[r];
        }
    }
    QP_EACH(r, QP_SIDES) most = worst[r] > most ? worst[r] : most;
    return most;
}

/* The mean of slack * dual after this share of the step. */
static double qp_gap(int stages, const QpStage *work, double share) {
    double sums[QP_SIDES] = {0}, sum = 0;
    QP_EACH(k, stages) QP_EACH(r, QP_SIDES)
        sums[r] += (work[k].slack[r] + share * work[k].slack_step[r]) * (work[k].dual[r] + share * work[k].dual_step[r]);
    QP_EACH(r, QP_SIDES) sum += sums[r];
    return sum / (stages * QP_SIDES);
}

/* Returns the number of iterations, or 0 if it found no solution. */
static int qp_solve(const QpProblem *qp, int stages, QpStage *restrict work, double *restrict z) {
    QpPattern pattern;
    const double cost = qp_begin(qp, stages, work, &pattern);
    double gap = QP_FIRST_GAP * cost, residual = 1;
    QP_EACH(i, stages * QP_SIZE) z[i] = 0;
    for (int iteration = 1; iteration <= QP_MOST_ITERATIONS; iteration++) {
        double share, ratio, centre;
        qp_factor(qp, stages, work, &pattern);
        QP_EACH(k, stages) memset(work[k].centre, 0, sizeof work[k].centre);
        share = 1 / fmax(qp_direction(qp, stages, work), 1);
        ratio = qp_gap(stages, work, share) / gap;
        centre = fmax(ratio * ratio * ratio * gap, QP_GAP * cost / 4); /* a smaller gap only costs precision */
        /* After a short predictor, its second-order term would overshoot. */
        QP_EACH(k, stages) QP_EACH(r, QP_SIDES)
            work[k].centre[r] = centre - share * work[k].slack_step[r] * work[k].dual_step[r];
        share = 1 / fmax(qp_direction(qp, stages, work) / QP_TO_EDGE, 1);
        gap = qp_gap(stages, work, share), residual *= 1 - share;
        if (!(gap < 1e30)) break;
        QP_EACH(k, stages) {
            QP_EACH(i, QP_SIZE) z[k * QP_SIZE + i] += share * (work[k].target[i] - z[k * QP_SIZE + i]);
            QP_EACH(r, QP_SIDES) work[k].slack[r] += share * work[k].slack_step[r];
            QP_EACH(r, QP_SIDES) work[k].dual[r] += share * work[k].dual_step[r];
        }
        if (gap < QP_GAP * cost && residual < QP_RESIDUAL) return iteration;
    }
    return 0;
}
