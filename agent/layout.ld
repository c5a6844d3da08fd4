/* Linux maps a program's code 64 KiB at a time, so code that an agent never runs still counts as its memory if it lies
   between code that it does. This moves the commands, the API and the labs aside. A function goes by the first pattern
   that its name fits, and the names are those of Rust's v0 mangling. */
SECTIONS {
  .text.start : {
    *(.text*12clap_builder6derive*augment* .text*3api6server* .text*3cli5local* .text*3cli8dispatch* .text*3cli5parse*)
  }
  .text.aside : {
    *(.text*6utoipa*) *(.text*4axum* .text*9axum_core*) *(.text*5hyper* .text*_4http*) *(.text*10serde_json*)
    *(.text*8weft_lab* .text*3cli3lab* .text*10yaml_rust2* .text*9roxmltree* .text*11comfy_table* .text*9indicatif*)
    *(.text*13clap_complete* .text*11clap_mangen* .text*17prometheus_client* .text*5gimli* .text*9addr2line*)
    *(.text*7what_if* .text*8snapshot* .text*8firewall* .text*6kernel7inspect* .text*7learner5table*)
    *(.text*9Serialize9* .text*4toml3ser*) *(.text*12clap_builder6output*) *(.text*12clap_builder*)
    *(.text*4weft3api* .text*_3api*) *(.text*4weft3cli* .text*_3cli*) *(.text*4weft5embed*)
    *(.text*3fmt5Debug3fmt*) *(.text*10descriptors5label* .text*9scheduler*7history* .text*5query*)
  }
} INSERT AFTER .text;
