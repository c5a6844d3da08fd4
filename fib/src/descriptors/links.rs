//! The interfaces and addresses, as last read.

use std::{collections::BTreeMap, io};

use crate::{
    Kernel,
    kernel::{Address, Interface},
};

#[derive(Default)]
pub(crate) struct Links {
    interfaces: BTreeMap<u32, Interface>,
    addresses: Vec<Address>,
}

impl Links {
    pub(crate) fn get(&self, index: u32) -> Option<&Interface> {
        self.interfaces.get(&index)
    }

    pub(super) fn index_of(&self, name: &str) -> Option<u32> {
        self.interfaces().find(|interface| *interface.name == *name).map(|interface| interface.index)
    }

    pub(super) fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.values()
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.addresses.iter()
    }

    pub(super) fn read_interfaces(&mut self, kernel: &mut dyn Kernel) -> io::Result<()> {
        self.interfaces = kernel.interfaces()?.into_iter().map(|it| (it.index, it)).collect();
        Ok(())
    }

    pub(super) fn read_addresses(&mut self, kernel: &mut dyn Kernel) -> io::Result<()> {
        self.addresses = kernel.addresses()?;
        Ok(())
    }
}
