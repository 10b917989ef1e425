/* The conservative API. Build with: cc list.c $(pkg-config --cflags --libs gleaner) */
#include <collector.h>
#include <stdio.h>

struct word {
    struct word *next;
    char *text;
};

static void say_goodbye(void *block, void *data) {
    printf("%s %s\n", (const char *)data, (const char *)block);
}

/* Builds many lists, and keeps only the last. */
static void *build(void *text) {
    struct word *list = NULL;
    for (int i = 0; i < 300000; i++) {
        struct word *word = gc_malloc(sizeof *word);
        word->next = i % 1000 ? list : NULL;
        word->text = gc_strdup(text);
        list = word;
    }
    return list;
}

int main(void) {
    if (collector_init(NULL) != 0) {
        return 1;
    }
    gc_set_finalizer(gc_strdup("world"), say_goodbye, "goodbye,");

    pthread_t thread;
    void *lists[2];
    if (pthread_create(&thread, NULL, build, "left") != 0) {
        return 1;
    }
    lists[1] = build("right");
    pthread_join(thread, &lists[0]);
    gc_collect();

    for (int i = 0; i < 2; i++) {
        struct word *list = lists[i];
        int length = 0;
        for (struct word *word = list; word; word = word->next) {
            length++;
        }
        printf("%d times %s\n", length, list->text);
    }
    collector_close();
}
