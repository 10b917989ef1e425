/* Optional control for a program that is linked with gleaner-wrap. */
#ifndef GLEANER_GC_WRAP_H
#define GLEANER_GC_WRAP_H

#ifdef __cplusplus
extern "C" {
#endif

/* Starts the collector now, and not at the first allocation. `stack_start` may be imprecise or NULL. */
void gc_init_manual(void *stack_start);

/* Collects now. */
void gc_collect_manual(void);

/* Flushes all streams and frees every block. `free` of such a block stays harmless until the next
 * cleanup, and the next allocation starts the collector again. */
void gc_cleanup_manual(void);

#ifdef __cplusplus
}
#endif

/* `var` is any local variable. */
#define GC_INIT(var) gc_init_manual((void *)&(var))
#define GC_COLLECT() gc_collect_manual()
#define GC_CLEANUP() gc_cleanup_manual()

#endif
