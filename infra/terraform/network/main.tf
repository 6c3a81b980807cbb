# The infrastructure that all tenants share. terraform_data is a built-in placeholder: replace it
# with your VPC and cluster.

terraform {
  required_version = ">= 1.4"
  backend "local" {}
}

variable "input_file" {
  description = "Tenantry's TENANTRY_INPUT"
  type        = string
}

resource "terraform_data" "network" {
  input = { cidr = "10.64.0.0/16" }
}

output "tenantry" {
  value = {
    outputs = {
      network_id = terraform_data.network.id
      cidr       = terraform_data.network.output.cidr
    }
  }
}
