//! A short, seeded form of the fuzz targets.

#[test]
fn damaged_forms_of_valid_inputs_cause_no_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (name, run) in weft_fuzz::TARGETS {
        let seeds = weft_fuzz::seeds(name);
        assert!(!seeds.is_empty(), "{name}");
        for (round, mut input) in seeds.into_iter().cycle().take(500).enumerate() {
            for _ in 0..round % 4 {
                let at = rng.usize(..input.len());
                input[at] = rng.u8(..);
            }
            run(&input);
        }
    }
}
