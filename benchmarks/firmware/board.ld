/* QEMU's mps2-an386, a Cortex-M4F. QEMU loads the data where they run. */
MEMORY { RAM (rwx) : ORIGIN = 0, LENGTH = 4M }
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > RAM
    .ARM.exidx : { *(.ARM.exidx*) } > RAM
    .data : { *(.data*) *(.bss*) *(COMMON) } > RAM
    end = .;
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
