/* QEMU's mps2-an386, a Cortex-M4F. The harness gets sections of its own, so that all the rest is the detector's: the
 * core, the pack, and whatever they draw from libm, libc and libgcc. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}
ENTRY(reset)

SECTIONS
{
    .harness : { KEEP(*(.vectors)) *harness.o(.text* .rodata*) } > FLASH
    .harness_ram (NOLOAD) : { *harness.o(.bss*) } > RAM

    .text : ALIGN(8) { flash_start = .; *(.text* .rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : ALIGN(8) { ram_start = .; *(.data*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
    .bss (NOLOAD) : { *(.arena .bss* COMMON) . = ALIGN(4); ram_end = .; } > RAM

    data_image = LOADADDR(.data);
    flash_end = data_image + SIZEOF(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
