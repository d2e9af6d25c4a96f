/* The longest sums of m vectors, by a search over their directions. See docs/methods.md.

   A cone is a box on a face of the cube [-1, 1]^c. It is stored as its centre, its half-widths (0
   across the face), and a guess at its threshold: the m-th largest value u'x + error along its
   axis u. Single precision only rules cones out, with errors padded for it. */
#ifndef CASEWISE_CONES_H
#define CASEWISE_CONES_H

#include "simd.h"

#define CW_FLOATS 32    /* a column's length is a multiple of this */
#define CW_LEVELS 32    /* of splitting, in one task */
#define CW_SIFTS 4      /* of the candidates, on the way to a cone of one task */
#define CW_OUTSIDERS 96 /* the most candidates beyond the best m that a listing can take */
#define CW_ROUNDING 1e-4 /* of a length: far more than c + CW_LEVELS steps in single precision */

enum { CW_DONE, CW_CROWDED, CW_SHORT };

typedef struct {
    ptrdiff_t n, stride, c, m;
    const float *columns; /* c of the vectors, their lengths and their padded errors */
    const double *vectors, *errors, *change;
    double bar;
    double tail;    /* no other candidate's reach is above this */
    double spacing; /* typical, of the values near a threshold */
    double haste;   /* the larger, the wider the cones whose sets are listed */
    ptrdiff_t budget, most_steps, most_sets;
} cw_sums;

typedef struct {
    double *cones;    /* those left open. There is room for CW_LEVELS + 2 */
    Py_ssize_t *sets; /* those to evaluate */
    Py_ssize_t cone_count, set_count, visited, status;
} cw_outcome;

typedef struct {
    cw_sums of;
    cw_outcome *out;
    ptrdiff_t work, steps;
    int spent;
    double shrinkage; /* of a squared sine, that takes enough splits to repay a sifting */
    int32_t *near;
    float *scratch;
    double *centre, *half;
    /* For a listing: the best candidates in order, and the set in hand as places among them. */
    double *best, *sums;
    Py_ssize_t *order, *chosen;
} cw_task;

/* The candidates that matter in a cone. */
typedef struct {
    ptrdiff_t n, stride;
    const float *columns; /* as in cw_sums */
    const int32_t *names; /* their places there */
    float *values;        /* along the axis, times the centre's norm. All that follows is free */
    int sifts, splits;    /* so far, and since the last of those */
} cw_field;

typedef struct {
    double norm, cosine, along; /* of the centre; of the widest angle from it; u'change */
    double threshold, slack;    /* by which a bound on u'sum + error exceeds bar * cosine */
} cw_cone;

static cw_cone cw_cone_of(const cw_task *task, double threshold)
{
    double square = 0, radius = 0, inward = 0, along = 0;
    for (ptrdiff_t j = 0; j < task->of.c; j++) {
        double centre = task->centre[j], half = task->half[j];
        square += centre * centre, radius += half * half;
        inward += fabs(centre) * half, along += centre * task->of.change[j];
    }
    inward = inward < radius ? inward : radius;
    double norm = sqrt(square);
    double cosine = (square - inward) / (norm * sqrt(square - 2 * inward + radius));
    return (cw_cone){norm, cosine < 1 ? cosine : 1, along / norm, threshold, INFINITY};
}

/* Keep the candidates of `from` whose value can pass the tail's somewhere in the present cone. They
   take c + 4 columns of `room`. */
CW_CLONES static cw_field cw_sift(cw_task *task, const cw_cone *cone, const cw_field *from,
                                  float *room)
{
    ptrdiff_t c = task->of.c, stride = from->stride, n = 0;
    const float *columns = from->columns, *lengths = columns + c * stride;
    const float *errors = lengths + stride;
    float *dots = task->scratch, *most = dots + stride;
    float cosine = cone->cosine, sine = sqrt(1 - cone->cosine * cone->cosine);
    float inverse = 1 / cone->norm, tail = task->of.tail;
    for (ptrdiff_t at = 0; at < stride; at += CW_FLOATS) {
        float sums[CW_FLOATS] = {0};
        for (ptrdiff_t j = 0; j < c; j++) {
            float weight = task->centre[j];
#pragma GCC unroll 32
            for (int l = 0; l < CW_FLOATS; l++)
                sums[l] += weight * columns[j * stride + at + l];
        }
        memcpy(dots + at, sums, sizeof sums);
    }
#pragma omp simd
    for (ptrdiff_t k = 0; k < stride; k++) {
        float length = lengths[k], along = dots[k] * inverse;
        float across = sqrtf(length * length * (float)(1 + CW_ROUNDING) - along * along);
        float turned = along * cosine + across * sine;
        most[k] = (along >= length * cosine ? length : turned) + errors[k];
    }
    int32_t *restrict kept = task->near;
    for (ptrdiff_t k = 0, count = from->n; k < count; k++) {
        kept[n] = (int32_t)k;
        n += !(most[k] < tail);
    }
    double square = 0;
    for (ptrdiff_t j = 0; j < c; j++)
        square += (fabs(task->centre[j]) + task->half[j]) * (fabs(task->centre[j]) + task->half[j]);
    float furthest = sqrt(square);
    ptrdiff_t padded = (n + CW_FLOATS - 1) / CW_FLOATS * CW_FLOATS;
    int32_t *names = (int32_t *)(room + (c + 2) * padded);
    float *values = room + (c + 3) * padded;
    for (ptrdiff_t j = 0; j < c + 2; j++) {
        float *restrict column = room + j * padded;
        for (ptrdiff_t k = 0; k < n; k++)
            column[k] = columns[j * stride + kept[k]];
        memset(column + n, 0, (size_t)(padded - n) * sizeof(float));
    }
    for (ptrdiff_t k = 0; k < n; k++) {
        names[k] = from->names ? from->names[kept[k]] : kept[k];
        values[k] = dots[kept[k]] + furthest * errors[kept[k]];
    }
    for (ptrdiff_t k = n; k < padded; k++)
        values[k] = -INFINITY;
    task->work += 30 * stride;
    return (cw_field){n, padded, room, names, values, from->sifts + 1, 0};
}

/* Moves the values by step times a column. The sum of the m largest is at most that of m
   thresholds and all excesses over them, whose number then corrects the threshold. */
CW_CLONES static void cw_bound(cw_task *task, cw_cone *cone, cw_field *field, ptrdiff_t axis,
                               float step)
{
    const cw_sums *of = &task->of;
    ptrdiff_t n = field->stride / CW_FLOATS * CW_FLOATS;
    const float *from = field->values, *column = field->columns + axis * n;
    float *restrict to = field->values += n;
    double threshold = cone->threshold > of->tail ? cone->threshold : of->tail;
    float level = threshold * cone->norm, excess[CW_FLOATS] = {0}, total = 0;
    int32_t above[CW_FLOATS] = {0}, count = 0;
    level += fabsf(level) * 1e-6f; /* not below the tail, however it rounds */
    for (ptrdiff_t at = 0; at < n; at += CW_FLOATS)
#pragma omp simd
        for (int l = 0; l < CW_FLOATS; l++) {
            float value = to[at + l] = from[at + l] + step * column[at + l];
            excess[l] += value > level ? value - level : 0;
            above[l] += value > level;
        }
#pragma omp simd reduction(+ : total, count)
    for (int l = 0; l < CW_FLOATS; l++)
        total += excess[l], count += above[l];
    double m = (double)of->m, most = m * level + total * (1 + 2e-7 * (count + 1));
    cone->slack = cone->along + most / cone->norm - of->bar * cone->cosine;
    cone->threshold = threshold + 2 * m * of->spacing * (count - m) / (count + m);
    task->work += n + 500, task->out->visited++;
}

/* Hands over the set if it may beat the bar, and its sum lies in the box. So few come twice. */
static int cw_judge(cw_task *task, const double *sum)
{
    ptrdiff_t c = task->of.c, m = task->of.m;
    double needed = task->of.bar - sum[c], height = 0;
    if (needed > 0 && cw_dot(sum, sum, c) < needed * needed)
        return CW_DONE;
    for (ptrdiff_t j = 0; j < c; j++)
        height += task->half[j] == 0 ? sum[j] * task->centre[j] : 0;
    for (ptrdiff_t j = 0; j < c; j++)
        if (fabs(sum[j] - height * task->centre[j]) > height * task->half[j] + 1e-9 * task->of.bar)
            return CW_DONE;
    if (task->out->set_count == task->of.most_sets)
        return CW_CROWDED;
    Py_ssize_t *set = task->out->sets + m * task->out->set_count++;
    for (ptrdiff_t k = 0; k < m; k++)
        set[k] = task->order[task->chosen[k]];
    return CW_DONE;
}

/* Every set that comes of moving member k to a later place before `stop`, and then earlier members
   likewise, at a loss of at most `slack`. `sum` has the c coordinates, and then the error. */
static int cw_demote(cw_task *task, ptrdiff_t k, ptrdiff_t stop, double slack, double *sum)
{
    ptrdiff_t c = task->of.c, leaving = task->order[k];
    double *next = sum + c + 1;
    int status = CW_DONE;
    for (ptrdiff_t place = k + 1; place < stop && !status; place++) {
        double left = slack - (task->best[k] - task->best[place]);
        if (left < 0)
            break;
        ptrdiff_t coming = task->order[task->chosen[k] = place];
        const double *out = task->of.vectors + leaving * c, *in = task->of.vectors + coming * c;
        for (ptrdiff_t j = 0; j < c; j++)
            next[j] = sum[j] - out[j] + in[j];
        next[c] = sum[c] - task->of.errors[leaving] + task->of.errors[coming];
        status = ++task->steps > task->of.most_steps ? CW_CROWDED : cw_judge(task, next);
        if (!status && k > 0)
            status = cw_demote(task, k - 1, place, left, next);
    }
    task->chosen[k] = k;
    return status;
}

/* Judges every set whose value along the axis reaches bar * cosine, unless it says why not. */
static int cw_list(cw_task *task, cw_cone *cone, const cw_field *field, double least)
{
    const cw_sums *of = &task->of;
    ptrdiff_t c = of->c, m = of->m, count = 0, held = 0, room = m + CW_OUTSIDERS;
    double *best = task->best, *sum = task->sums;
    double level = (least > of->tail ? least : of->tail) * cone->norm;
    for (ptrdiff_t k = 0; k < field->n; k++) {
        task->near[count] = (int32_t)k;
        count += field->values[k] > level;
    }
    for (ptrdiff_t k = 0; k < count; k++) {
        ptrdiff_t unit = field->names[task->near[k]], place = held;
        double value = cw_dot(of->vectors + unit * c, task->centre, c) / cone->norm;
        value += of->errors[unit];
        for (; place > 0 && best[place - 1] < value; place--)
            best[place] = best[place - 1], task->order[place] = task->order[place - 1];
        best[place] = value, task->order[place] = unit;
        held += held < room;
    }
    task->work += 8 * field->n + 200 * count;
    /* The tail may fill any places. */
    double slack = cone->along - of->bar * cone->cosine, last = of->tail;
    for (ptrdiff_t k = 0; k < m; k++)
        slack += last = k < held && best[k] > of->tail ? best[k] : of->tail;
    if (slack < 0)
        return CW_DONE;
    if (least <= of->tail && last - slack <= of->tail)
        return CW_SHORT;
    if (held < m)
        return CW_DONE;
    if (count > held && last - slack <= best[held - 1])
        return CW_CROWDED;
    memcpy(sum, of->change, (size_t)c * sizeof(double));
    sum[c] = 0;
    for (ptrdiff_t k = 0; k < m; k++) {
        for (ptrdiff_t j = 0; j < c; j++)
            sum[j] += of->vectors[task->order[k] * c + j];
        sum[c] += of->errors[task->order[task->chosen[k] = k]];
    }
    task->steps = 1;
    int status = cw_judge(task, sum);
    status = status ? status : cw_demote(task, m - 1, held, slack, sum);
    task->work += 200 * task->steps, task->out->visited += task->steps;
    return status;
}

static void cw_leave_open(cw_task *task, double threshold)
{
    ptrdiff_t c = task->of.c;
    double *cone = task->out->cones + (2 * c + 1) * task->out->cone_count++;
    memcpy(cone, task->centre, (size_t)c * sizeof(double));
    memcpy(cone + c, task->half, (size_t)c * sizeof(double));
    cone[2 * c] = threshold;
}

/* Search the present cone, whose centre is a step along `axis` from that of the field's values. */
static void cw_descend(cw_task *task, ptrdiff_t level, double threshold, cw_field field,
                       ptrdiff_t axis, double step)
{
    const cw_sums *of = &task->of;
    task->spent |= level > CW_LEVELS || task->work > of->budget;
    if (task->spent || task->out->status || 2 * task->out->set_count > of->most_sets) {
        cw_leave_open(task, threshold);
        return;
    }
    cw_cone cone = cw_cone_of(task, threshold);
    cw_bound(task, &cone, &field, axis, (float)step);
    if (cone.slack < 0)
        return;
    /* The sets to list grow as exp(sqrt(slack)), and a split takes about `gain` off the slack. So
       split while that halves them, or may yet keep the tail out of them. */
    double width = of->bar * (1 - cone.cosine) / of->spacing, gain = width / (double)of->c;
    double slack = cone.slack / of->spacing;
    double least = (threshold > of->tail ? threshold : of->tail) - cone.slack;
    if (gain * gain <= of->haste * (slack < 30 ? slack : 30) && (least > of->tail || width < 1)) {
        if ((task->out->status = cw_list(task, &cone, &field, least)))
            cw_leave_open(task, cone.threshold);
        return;
    }
    double needed = cone.cosine + cone.slack / of->bar;
    if (++field.splits > 3 && field.sifts < CW_SIFTS &&
        1 - cone.cosine * cone.cosine > task->shrinkage * (1 - needed * needed))
        field = cw_sift(task, &cone, &field, field.values + field.stride);
    /* Split the widest side. Among equal ones, take that which subtends the widest angle. */
    for (ptrdiff_t j = axis = 0; j < of->c; j++)
        if (task->half[j] > task->half[axis] ||
            (task->half[j] == task->half[axis] && fabs(task->centre[j]) < fabs(task->centre[axis])))
            axis = j;
    double centre = task->centre[axis], half = task->half[axis] /= 2;
    for (int side = -1; side < 2; side += 2) {
        task->centre[axis] = centre + side * half;
        cw_descend(task, level + 1, cone.threshold, field, axis, side * half);
    }
    task->centre[axis] = centre, task->half[axis] = 2 * half;
}

/* Return the number of doubles that one cone's search needs. */
static ptrdiff_t cw_cone_room(const cw_sums *of)
{
    return (CW_SIFTS * (of->c + 4) + CW_LEVELS + 3) * of->stride / 2 + (of->m + 4) * (of->c + 4) +
           2 * CW_OUTSIDERS + 8;
}

/* Searches a cone until the budget is spent, or a listing fails and is the first left open. */
static void cw_search_cone(const cw_sums *of, const double *given, double *room, cw_outcome *out)
{
    ptrdiff_t c = of->c, listed = of->m + CW_OUTSIDERS + 1;
    cw_task task = {.of = *of, .out = out, .centre = room, .half = room + c, .best = room + 2 * c};
    task.shrinkage = pow(300, 2.0 / (double)c);
    task.sums = task.best + listed;
    task.order = (Py_ssize_t *)(task.sums + (of->m + 1) * (c + 1));
    task.chosen = task.order + listed;
    task.near = (int32_t *)cw_on_line((double *)task.order + listed + of->m);
    task.scratch = (float *)(task.near + of->stride);
    memcpy(room, given, (size_t)(2 * c) * sizeof(double));
    cw_cone cone = cw_cone_of(&task, given[2 * c]);
    cw_field all = {of->n, of->stride, of->columns, NULL, NULL, 0, 0};
    cw_descend(&task, 1, cone.threshold, cw_sift(&task, &cone, &all, task.scratch + 2 * of->stride),
               0, 0);
}

#endif
