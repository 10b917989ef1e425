/* The one difference between the two builds of each benchmark. */
#ifdef BOEHM
#define GC_THREADS
#include <gc.h>
#define START() GC_INIT()
#define ALLOCATE(size) GC_MALLOC(size)
#define ALLOCATE_BYTES(size) GC_MALLOC_ATOMIC(size)
#else
#include <collector.h>
#define START() collector_init(NULL)
#define ALLOCATE(size) gc_malloc(size)
#define ALLOCATE_BYTES(size) gc_malloc_atomic(size)
#endif

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct node {
    struct node *left, *right;
};

static inline struct node *tree(int depth) {
    struct node *node = ALLOCATE(sizeof *node);
    if (depth > 0) {
        node->left = tree(depth - 1);
        node->right = tree(depth - 1);
    }
    return node;
}

static inline uint64_t count(const struct node *node) {
    return 1 + (node->left ? count(node->left) + count(node->right) : 0);
}

/* Builds trees of each size beside one that stays, and returns the nodes counted. */
static inline uint64_t binary_trees(int depth) {
    struct node *kept = tree(depth);
    uint64_t nodes = 0;
    for (int size = 4; size <= depth; size += 4) {
        for (int i = 0; i < 16 << (depth - size); i++) {
            nodes += count(tree(size));
        }
    }
    return nodes + count(kept);
}
